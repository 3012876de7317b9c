"""What every layer uses: errors, arrays, linear algebra, randomness, serialisation and the context protocol."""
