"""From a scheme's assignments to machine code: hoisting, scheduling, printing, and the disk cache."""
