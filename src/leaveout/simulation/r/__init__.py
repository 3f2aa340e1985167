"""Users' functions in R, which run in processes of R's own."""
