"""Where and how integral equations are solved."""
