"""Files that are whole or absent, their fingerprints, and the errors that a user can mend."""
