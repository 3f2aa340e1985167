"""The key `solve`: find the value of a factor at which a summary meets a target."""
