"""The work of `jackknife`, `bootstrap`, `compare` and `summarise`: read a file, call the library, print."""
