"""`apnactl demo`."""
