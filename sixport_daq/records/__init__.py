"""A lab's records: certificates, the history of a bench, and batches of devices."""
