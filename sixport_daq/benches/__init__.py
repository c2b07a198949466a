"""What joins a bench file or the simulator to the loop, which itself knows drivers only."""
