"""One folder a family: its pure equations, its frame front end and its designs."""
