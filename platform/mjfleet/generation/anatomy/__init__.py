"""What a robot is made of, told from its model alone: legs, wheels, rotors and arms."""
