"""What a plugin is, and how it is found, hashed and shipped to workers."""
