"""The built-in methods of a study, with their options."""
