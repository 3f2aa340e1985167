"""What `jackknife`, `bootstrap`, `compare` and `summarise` share."""
