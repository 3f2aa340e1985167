"""Tables of summaries. Their layout depends on no value, so it can be checked before a study runs."""
