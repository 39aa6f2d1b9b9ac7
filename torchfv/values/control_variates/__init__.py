"""Sequential control variates (Munos 2006): `chain` finds values, and `network` prices decisions."""
