"""D and S, and the denominators and step sizes that follow from them."""
