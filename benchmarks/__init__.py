"""Speed, memory and held-out scores. Run with `make bench DATA=folder`."""
