"""The SDE: its equations, box and noise, checked and put in the form that later stages use."""
