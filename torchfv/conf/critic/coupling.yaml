name: coupling
