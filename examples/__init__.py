"""Example configs: `fenicsbary example` lists them."""
