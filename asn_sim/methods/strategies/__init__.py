"""The built-in strategies, one in each file. They import only what a plugin may."""
