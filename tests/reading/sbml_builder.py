"""SBML models, written through libsbml from formulas in its own syntax."""

import libsbml

import nsemgen as ng


class Builder:
    def __init__(self, folder, level=(3, 1), unit="item"):
        self.path, self.document = folder / "model.xml", libsbml.SBMLDocument(*level)
        self.model = self.document.createModel()
        if unit:
            self.add(
                "Unit",
                self.add("UnitDefinition", Id="substance"),
                Kind=libsbml.UnitKind_forName(unit),
                Scale=0,
                Exponent=1,
                Multiplier=1.0,
            )
            self.model.setSubstanceUnits("substance")
        self.add("Compartment", Id="cell", Size=2.0, Constant=True)

    def add(self, kind, parent=None, **attributes):
        element = getattr(parent or self.model, f"create{kind}")()
        for name, value in attributes.items():
            getattr(element, f"set{name}")(libsbml.parseL3Formula(value) if name == "Math" else value)
        return element

    def species(self, name, **attributes):
        usual = {"Compartment": "cell", "HasOnlySubstanceUnits": True, "BoundaryCondition": False, "Constant": False}
        self.add("Species", Id=name, **usual | (attributes or {"InitialAmount": 0.0}))

    def parameter(self, name, value, constant=True):
        self.add("Parameter", Id=name, Value=float(value), Constant=constant)

    def reaction(self, name, used, made, law, reversible=False, **local):
        reaction = self.add("Reaction", Id=name, Reversible=reversible, Fast=False)
        for kind, side in (("Reactant", used), ("Product", made)):
            for species in side:
                self.add(kind, reaction, Species=species, Stoichiometry=1.0, Constant=True)
        law = self.add("KineticLaw", reaction, Math=law)
        for key, value in local.items():
            self.add(
                "LocalParameter" if self.document.getLevel() == 3 else "Parameter", law, Id=key, Value=float(value)
            )
        return reaction

    def event(self, name, condition, initially=True, **values):
        event = self.add("Event", Id=name, UseValuesFromTriggerTime=True)
        self.add("Trigger", event, Math=condition, InitialValue=initially, Persistent=True)
        for variable, value in values.items():
            self.add("EventAssignment", event, Variable=variable, Math=value)
        return event

    def write(self):
        self.path.write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return self.path

    def read(self, **keywords):
        return ng.SDE.from_sbml(self.write(), **keywords)
