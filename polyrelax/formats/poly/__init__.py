"""Files in the .poly language, and the tables that they load."""
