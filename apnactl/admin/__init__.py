"""What an operator does from the shell. It works on the store, with or without the daemon."""
