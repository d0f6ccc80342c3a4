"""Put the rows in terms of the voltage products, exactly."""
