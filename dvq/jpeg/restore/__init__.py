"""From coefficients to a restored picture."""
