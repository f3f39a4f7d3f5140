"""Keep private names off the API page. mkdocs.yml loads this as an extension and as a hook."""

import dataclasses
import re

import griffe

PRIVATE = re.compile(r"recurx[\w.]*\._[\w.]+")
COMPOUND = griffe.ExprBinOp, griffe.ExprList, griffe.ExprSubscript, griffe.ExprTuple
#: Classes that belong to matplotlib and to lifelines, and so have no entry to link to.
UNLISTED = {"Axes", "StatisticalResult"}


class SpellOut(griffe.Extension):
    """Show a default's value, and a type alias's meaning, in place of its private name."""

    def on_package(self, *, pkg, **_):
        todo = [pkg]
        while todo:
            each = todo.pop()
            todo += [member for member in each.members.values() if not member.is_alias]
            if each.is_function:
                each.returns = spell_out(each.returns)
                for parameter in each.parameters:
                    parameter.annotation = spell_out(parameter.annotation)
                    parameter.default = spell_out(parameter.default)
            elif each.is_attribute:
                each.annotation = spell_out(each.annotation)


def spell_out(node):
    if isinstance(node, list):
        return [spell_out(part) for part in node]
    if isinstance(node, COMPOUND):
        parts = {field.name: getattr(node, field.name) for field in dataclasses.fields(node)}
        return type(node)(**{name: spell_out(part) for name, part in parts.items()})
    if isinstance(node, griffe.ExprName) and PRIVATE.match(node.canonical_path):
        target = node.resolved
        if target is not None and target.kind is griffe.Kind.ATTRIBUTE:
            return spell_out(target.value)
        if node.name in UNLISTED:
            return node.name
    return node


def on_post_page(output, page, **_):
    if page.file.src_uri == "api.md" and (found := set(PRIVATE.findall(output))):
        raise ValueError(f"The API page shows private paths: {', '.join(sorted(found))}")
