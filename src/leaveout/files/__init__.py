"""Reading users' tables, and writing files that are whole or absent."""
