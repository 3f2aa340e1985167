"""Users' own functions: what they ask for, what they depend on, and how they are called."""
