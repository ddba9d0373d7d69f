"""Small SBML documents, written out for the tests."""

import libsbml


def math(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).split("?>")[1]


def species(name, amount=0, extra="", only_amounts=True, kind="Amount"):
    return (
        f'<species id="{name}" compartment="c" initial{kind}="{amount}" {extra} '
        f'hasOnlySubstanceUnits="{str(only_amounts).lower()}"/>'
    )


def reaction(left, right, law, extra='reversible="false"', local="", name="r"):
    def side(tag, names):
        items = "".join(f'<speciesReference species="{n}"/>' if n.isalnum() else n for n in names)
        return f"<listOf{tag}>{items}</listOf{tag}>" if names else ""

    return (
        f'<reaction id="{name}" {extra}>{side("Reactants", left)}{side("Products", right)}'
        f"<kineticLaw>{math(law)}{local}</kineticLaw></reaction>"
    )


def setting(tag, target, formula):
    key = "symbol" if tag == "initialAssignment" else "variable"
    return f'<{tag} {key}="{target}">{math(formula)}</{tag}>'


def document(size=1, parameters=None, root="", model="", version=2, **lists):
    values = (
        f'<parameter id="{k}" ' + (f'value="{v}"/>' if v is not None else "/>")
        for k, v in (parameters or {}).items()
    )
    lists = {
        "Compartments": f'<compartment id="c" size="{size}"/>',
        "Parameters": "".join(values),
    } | lists
    body = "".join(f"<listOf{tag}>{text}</listOf{tag}>" for tag, text in lists.items() if text)
    return (
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version{version}/core" level="3" '
        f'version="{version}" {root}><model id="m" {model}>{body}</model></sbml>'
    )
