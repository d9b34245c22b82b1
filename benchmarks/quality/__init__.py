"""How good the answers are, and the data that they are tried on."""
