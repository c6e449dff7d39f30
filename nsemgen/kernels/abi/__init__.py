"""What Python, the driver and a model's generated code agree on."""
