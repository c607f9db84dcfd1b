"""What turns an instrument's values into plain signals."""
