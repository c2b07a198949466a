"""The bench as a network analyser that programs command by SCPI: a view of the controller, like the page."""
