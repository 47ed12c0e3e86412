"""What a system is: its Hamiltonian or equation of motion, and its coupling to the field."""
