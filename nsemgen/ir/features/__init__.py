"""What a model adds to a scheme's step: constraints, rules on faces, functionals, jumps, counts and outputs."""
