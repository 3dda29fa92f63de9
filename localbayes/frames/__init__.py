"""The user's table to checked float arrays. The only user of formulaic."""
