"""What every family stands on: the kernel protocol, random streams, metrics and argument checks."""
