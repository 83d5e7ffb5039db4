"""The steps that turn a file into events and a window."""
