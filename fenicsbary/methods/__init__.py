"""The methods of solving a problem, what each of them offers, and the choice between them."""
