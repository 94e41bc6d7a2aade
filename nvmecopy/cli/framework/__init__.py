"""What every command is built from: decorators, parameters, the session and the device."""
