"""The built-in enhancers, one in each file. They import only what a plugin may."""
