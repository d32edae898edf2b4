"""The qmegs.qubit PennyLane device."""
