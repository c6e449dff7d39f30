"""The check of a whole run: a pilot is run with its steps as they are, and with every step halved."""
