"""Forty bounded models from textbooks, written down before any was analysed. Their parameters are positive."""

import nsemgen as ng

PLUS, UNIT = (0, None), (0, 1)

# A name, the equations, and the range that every state has; or the range of each.
MODELS = [
    ("Cox-Ingersoll-Ross", "dx = k*(m - x) dt + s*sqrt(x) dW", PLUS),
    ("Brennan-Schwartz", "dx = k*(m - x) dt + s*x dW", PLUS),
    ("Jacobi", "dx = k*(m - x) dt + s*sqrt(x*(1 - x)) dW", UNIT),
    ("Heston", "dv = k*(m - v) dt + s*sqrt(v) dW1; dS = r*S dt + S*sqrt(v) dW2", PLUS),
    ("Verhulst", "dx = r*x*(1 - x/K) dt + s*x*(1 - x/K) dW", (0, "K")),
    ("Gompertz", "dx = -r*x*log(x/K) dt + s*x*(1 - x/K) dW", (0, "K")),
    ("Richards", "dx = r*x*(1 - x^n) dt + s*x*(1 - x) dW", UNIT),
    ("Schaefer's fishery", "dx = (r*x*(1 - x/K) - q*x) dt + s*x*(1 - x/K) dW", (0, "K")),
    ("Allee", "dx = r*x*(x/A - 1)*(1 - x/K) dt + s*x*(1 - x/K) dW", (0, "K")),
    ("spruce budworm", "dx = (r*x*(1 - x/q) - x^2/(1 + x^2)) dt + s*x*(1 - x/q) dW", (0, "q")),
    ("Beverton-Holt", "dx = (b*x/(1 + a*x) - d*x) dt + s*x dW", PLUS),
    ("Ricker", "dx = (b*x*exp(-a*x) - d*x) dt + s*x dW", PLUS),
    ("Mackey-Glass, with no delay", "dx = (b*x/(1 + x^10) - g*x) dt + s*x dW", PLUS),
    ("Levins", "dp = (c*p*(1 - p) - e*p) dt + s*p*(1 - p) dW", UNIT),
    ("Wright-Fisher with selection", "dx = (u*(1 - x) - v*x + a*x*(1 - x)) dt + sqrt(x*(1 - x)/N) dW", UNIT),
    ("selection with dominance", "dx = a*x*(1 - x)*(x + d*(1 - 2*x)) dt + sqrt(x*(1 - x)/N) dW", UNIT),
    ("hawks and doves", "dx = x*(1 - x)*(V - C*x)/2 dt + s*x*(1 - x) dW", UNIT),
    ("Bass", "dx = (p + q*x)*(1 - x) dt + s*x*(1 - x) dW", UNIT),
    ("SIS", "dI = (b*I*(N - I) - (m + g)*I) dt + s*I*(N - I) dW", (0, "N")),
    ("SIR with births", "dS = (m - b*S*I - m*S) dt - s*S*(1 - S)*I*(1 - I) dW; dI = (b*S*I*(1 - I) - (g + m)*I) dt + s*S*(1 - S)*I*(1 - I) dW", UNIT),
    ("Ross-Macdonald", "dx = (m*a*b*y*(1 - x) - r*x) dt + s*x*(1 - x) dW1; dy = (a*c*x*(1 - y) - u*y) dt + s*y*(1 - y) dW2", UNIT),
    ("SIS with saturated treatment", "dI = (b*I*(1 - I) - g*I - c*I/(1 + a*I)) dt + s*I*(1 - I) dW", UNIT),
    ("Michaelis-Menten elimination", "dc = (k0 - V*c/(K + c)) dt + s*c dW", PLUS),
    ("substrate inhibition", "dc = (k0 - V*c/(K + c + c^2/Ki)) dt + s*c dW", PLUS),
    ("two compartments", "da = (q*b - (p + k)*a) dt + s*a dW1; db = (p*a - q*b) dt + s*b dW2", PLUS),
    ("a gene that represses itself", "dx = (b/(1 + (x/K)^2) - g*x) dt + s*x dW", PLUS),
    ("a gene that activates itself", "dx = (a + b*x^2/(K^2 + x^2) - g*x) dt + s*x dW", PLUS),
    ("Hill elimination", "dx = (k0 - V*x^n/(K^n + x^n)) dt + s*x dW", PLUS),
    ("toggle switch", "du = (a/(1 + v^n) - u) dt + s*u dW1; dv = (b/(1 + u^m) - v) dt + s*v dW2", PLUS),
    ("Goodwin", "dx = (a/(K + z^9) - b*x) dt + s*x dW1; dy = (c*x - d*y) dt + s*y dW2; dz = (e*y - V*z/(M + z)) dt + s*z dW3", PLUS),
    ("Goldbeter-Koshland", "dx = (a*(1 - x)/(J + 1 - x) - b*x/(K + x)) dt + s*x*(1 - x) dW", UNIT),
    ("Langmuir-Hinshelwood", "dx = (a*(1 - x)^2 - d*x^2 - k*x) dt + s*x*(1 - x) dW", UNIT),
    ("Schlögl", "dx = (a*x^2 - b*x^3 + c - d*x) dt + s*x dW", PLUS),
    ("Brusselator", "dx = (a - (b + 1)*x + x^2*y) dt + s*x dW1; dy = (b*x - x^2*y) dt + s*y dW2", PLUS),
    ("a gate at a held voltage", "dn = (a*exp(V/k)*(1 - n) - b*exp(-V/k)*n) dt + s*sqrt(n*(1 - n)) dW", UNIT),
    ("Wilson-Cowan", "dE = (-E + (1 - E)/(1 + exp(-(a*E - b*I)))) dt + s*E*(1 - E) dW1; dI = (-I + (1 - I)/(1 + exp(-c*E)))/tau dt + s*I*(1 - I) dW2", UNIT),
    ("Curie-Weiss", "dm = (tanh(b*m) - m) dt + s*(1 - m^2) dW", (-1, 1)),
    ("Lotka-Volterra competition", "dx = r*x*(1 - x - a*y) dt + s*x*(1 - x) dW1; dy = q*y*(1 - y - b*x) dt + s*y*(1 - y) dW2", UNIT),
    ("Rosenzweig-MacArthur", "dx = (r*x*(1 - x/K) - a*x*y/(1 + b*x)) dt + s*x dW1; dy = (e*a*x*y/(1 + b*x) - m*y) dt + s*y dW2", PLUS),
    ("Solow", "dk = (a*k^p - (n + d)*k) dt + s*k dW", PLUS),
]  # fmt: skip


def build(equations, box):
    states = ng.SDE.from_equations(equations).state
    return ng.SDE.from_equations(equations, domain=dict.fromkeys(states, box))
