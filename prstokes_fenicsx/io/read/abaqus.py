"""Abaqus input files, with their parts, instances, sets and surfaces.

meshio keeps only the last list of nodes, places no instance, reads no surface and mixes sets up.
Here each instance has a number, which is 0 outside of them. That times ``_STRIDE`` is added to the
numbers of its nodes and elements, which gives *labels* that are unique in the model.
"""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from prstokes_fenicsx._base.rows import Integers
from prstokes_fenicsx._base.types import Reals
from prstokes_fenicsx.io.read.abaqus_elements import element_type, ends_first
from prstokes_fenicsx.io.read.abaqus_groups import Group, add_groups
from prstokes_fenicsx.io.read.abaqus_keywords import Keyword, fields, keywords
from prstokes_fenicsx.io.read.contents import NO_GROUP, Contents, blocks_of
from prstokes_fenicsx.io.read.parsing import NumberedNodes, whole
from prstokes_fenicsx.io.read.unpacking import Unpacker

# Abaqus allows numbers of up to nine digits.
_STRIDE = 2**32
# These make or move nodes or elements, the generators only if they have data lines.
_GENERATORS = ("ngen", "nfill", "ncopy", "nmap", "elgen", "elcopy", "system")
_IMPORTS = ("import", "symmetricmodelgeneration")


def parse_abaqus(path: Path, unpacker: Unpacker) -> Contents:
    """The contents of a whole file. The keywords of a part are read again for each instance."""
    model = _Model(path, unpacker)
    parts: dict[str, list[Keyword]] = {}
    part, placed, unclosed = None, set(), Counter[str]()
    for keyword in keywords(path, unpacker, model.notes):
        if (section := keyword.name.removeprefix("end")) in ("part", "instance", "assembly"):
            unclosed[section] += 1 if section == keyword.name else -1
        if keyword.name == "part":
            part = parts.setdefault(keyword.required("name").lower(), [])
        elif keyword.name in ("endpart", "assembly"):
            part = None
        elif part is not None:
            part.append(keyword)
        elif keyword.name == "instance":
            if (name := keyword.required("part").lower()) not in parts:
                raise ValueError(f"an instance is of the part {name!r}, which the file lacks")
            model.begin_instance(keyword.required("name"), keyword.table(7), parts[name])
            placed.add(name)
        else:
            model.read(keyword)
    if not placed:
        for name, content in parts.items():
            model.begin_instance(name, np.empty((0, 7)), content)
    elif unplaced := sorted(set(parts) - placed):
        model.notes.append(f"the parts {unplaced} have no instance, and were left out")
    if +unclosed:
        model.notes.append(f"*End {min(+unclosed).title()} is missing, so it may be truncated")
    return model.contents()


class _Model:
    """What the keywords so far have defined."""

    def __init__(self, path: Path, unpacker: Unpacker) -> None:
        self.notes: list[str] = []
        self._path, self._unpacker = path, unpacker
        self._instances, self._instance = [""], 0
        self._placement = np.zeros((2, 7))
        self._nodes: list[tuple[Integers, Reals]] = []
        self._elements: dict[tuple[str, int], list[Integers]] = {}
        self._sets: dict[tuple[int, str], Group] = {}
        self._surfaces: list[Group] = []
        self._node_sets: list[str] = []

    def begin_instance(self, name: str, placement: Reals, part: list[Keyword]) -> None:
        """Place a part. The rows of ``placement`` are a shift, and then an axis with an angle."""
        self._instance = len(self._instances)
        self._instances.append(name)
        self._placement = np.vstack([placement, np.zeros((2, 7))])
        for keyword in part:
            self._unpacker.spend(self._path, len(keyword.data))
            self.read(keyword)

    def read(self, keyword: Keyword) -> None:
        """Add what a keyword defines. Those that are not about the mesh are passed over."""
        name, given = keyword.name, keyword.parameters
        if name in _IMPORTS or (name in _GENERATORS and keyword.data.strip()):
            raise ValueError(f"Abaqus's keyword *{name.upper()} is not supported")
        if name == "endinstance":
            self._instance, self._placement = 0, np.zeros((2, 7))
        elif name == "node":
            self._read_nodes(keyword)
        elif name == "element" and keyword.data.strip():
            listed = len(fields(keyword.data.lstrip().partition("\n")[0])) - 1
            shape, nodes = element_type(keyword.required("type"), listed)
            rows = _labels(keyword.records(nodes + 1), self._instance)
            self._elements.setdefault((shape, nodes), []).append(rows)
            if given.get("elset"):
                self._set(given["elset"]).members.append((rows[:, 0], None))
        elif name == "elset":
            self._read_set(keyword)
        elif name == "surface":
            self._read_surface(keyword)
        elif name == "nset" and "internal" not in given:
            self._node_sets.append(keyword.required("nset"))
        elif name == "tie":
            self.notes.append("*Tie joins nothing here: the tied surfaces are boundaries")

    def _read_nodes(self, keyword: Keyword) -> None:
        if (system := keyword.parameters.get("system", "R")).upper() != "R":
            raise ValueError(f"*Node with system={system} is not supported, only Cartesian nodes")
        rows, (shift, turn) = keyword.table(4), self._placement[:2]
        points, axis = rows[:, 1:] + shift[:3], turn[3:6] - turn[:3]
        if turn[6]:
            if not axis.any():
                raise ValueError(f"the instance {self._instances[-1]!r} is turned about no axis")
            rotation = Rotation.from_rotvec(np.radians(turn[6]) * axis / np.linalg.norm(axis))
            points = turn[:3] + rotation.apply(points - turn[:3])
        self._nodes.append((_labels(whole(rows[:, 0], "*Node"), self._instance), points))

    def _read_set(self, keyword: Keyword) -> None:
        group, instance = self._set(keyword.required("elset")), self._instance
        group.declared, group.internal = True, "internal" in keyword.parameters
        if "instance" in keyword.parameters:
            instance = self._instance_named(keyword.required("instance"))
        if "generate" in keyword.parameters:
            group.gaps = True
            for first, last, step in whole(keyword.table(3), "*Elset").tolist():
                self._unpacker.spend(self._path, 8 * len(range(first, last + 1, step or 1)))
                numbers = np.arange(first, last + 1, step or 1)
                group.members.append((_labels(numbers, instance), None))
        elif re.search(r"[^\d\s,]", keyword.data):
            group.members.append((self._resolve(fields(keyword.data), instance, group), None))
        else:
            numbers = whole(keyword.numbers()[0], "*Elset")
            group.members.append((_labels(numbers, instance), None))

    def _read_surface(self, keyword: Keyword) -> None:
        group = Group(self._instances[self._instance], keyword.required("name"))
        unread = [
            f"{key}={value}".rstrip("=")
            for key, value in keyword.parameters.items()
            if key in ("combine", "crop") or (key == "type" and value.lower() != "element")
        ]
        if unread:
            self.notes.append(f"the surface {group.name!r} was left out: it has {unread[0]}")
            return
        self._surfaces.append(group)
        by_face: dict[str, list[str]] = {}
        for name, face in re.findall(r"(?m)^(?=.*\S)([^,\n]*),?([^,\n]*)", keyword.data):
            by_face.setdefault(face.strip().upper(), []).extend(fields(name))
        for face, names in by_face.items():
            group.members.append((self._resolve(names, self._instance, group), face))

    def _set(self, name: str) -> Group:
        """The set of this name in the present instance, to which a second keyword adds."""
        group = Group(self._instances[self._instance], name)
        return self._sets.setdefault((self._instance, name.lower()), group)

    def _instance_named(self, name: str) -> int:
        known = [instance.lower() for instance in self._instances]
        if name.lower() not in known:
            raise ValueError(f"it refers to the instance {name!r}, which is not defined before")
        return known.index(name.lower())

    def _resolve(self, names: list[str], instance: int, user: Group) -> Integers:
        """The labels that numbers and names of sets stand for. "A.5" is 5 in the instance A."""
        single, sets = [], []
        for name in names:
            owner, key = instance, name.lower()
            if (owner, key) not in self._sets and "." in key:
                owner, key = self._instance_named(name.partition(".")[0]), key.partition(".")[2]
            if used := self._sets.get((owner, key)):
                used.in_surface |= any(user is surface for surface in self._surfaces[-1:])
                user.gaps |= used.gaps
                sets += [labels for labels, _ in used.members]
                self._unpacker.spend(self._path, sum(part.nbytes for part, _ in used.members))
            elif key.isdecimal() and int(key) < _STRIDE:
                single.append(int(key) + owner * _STRIDE)
            else:
                raise ValueError(f"{user.name!r} refers to {name!r}, which is not defined before")
        return np.unique(np.concatenate([np.array(single, dtype=np.int64), *sets]))

    def contents(self) -> Contents:
        """The mesh with its groups."""
        if not any(len(labels) for labels, _ in self._nodes) or not self._elements:
            raise ValueError("it has no *Node or no *Element: it is truncated, or not of Abaqus")
        nodes = NumberedNodes(self._nodes, "*Node", lambda label: label % _STRIDE)
        runs, elements = [], []
        for (shape, count), tables in self._elements.items():
            rows = np.vstack(tables)
            places = nodes.places(rows[:, 1:])
            if (shape, count) == ("lines", 3):
                places = ends_first(places, nodes.points)
            order = np.argsort(rows[:, 0])
            runs.append((shape, places, np.full(len(rows), NO_GROUP)))
            elements.append((shape, places[order], rows[order, 0]))
        contents = Contents(nodes.points, blocks_of(runs), notes=self.notes)
        groups = sorted(self._sets.values(), key=lambda group: not group.declared) + self._surfaces
        add_groups(contents, elements, groups)
        # CAE gives a set of nodes and one of elements the same name.
        if lost := {*self._node_sets} - {group.name for group in groups}:
            self.notes.append(f"the node sets {sorted(lost)} are not tags, and were left out")
        self._note_contacts()
        return contents

    def _note_contacts(self) -> None:
        """Warn of instances that may touch, judging by the boxes around them."""
        filled = {
            int(rows[0, 0]) // _STRIDE for tables in self._elements.values() for rows in tables
        }
        parts: dict[int, list[Reals]] = {}
        for labels, points in self._nodes:
            if len(labels) and labels[0] // _STRIDE in filled:
                parts.setdefault(int(labels[0]) // _STRIDE, []).append(points)
        clouds = [np.vstack(lists) for lists in parts.values()]
        low, high = np.array([x.min(0) for x in clouds]), np.array([x.max(0) for x in clouds])
        # CAE writes coordinates in single precision.
        high += 1e-6 * abs(np.vstack([low, high])).max()
        names = [self._instances[instance] for instance in parts]
        for i, name in enumerate(names):
            near = np.flatnonzero(((low[:i] <= high[i]) & (low[i] <= high[:i])).all(axis=1))
            if len(near):
                self.notes.append(
                    f"the instances {names[near[0]]!r} and {name!r} may touch or overlap, but "
                    "share no nodes, so no fluid passes between them until they are merged"
                )
                return


def _labels(numbers: Integers, instance: int) -> Integers:
    if np.any((numbers < 0) | (numbers >= _STRIDE)):
        raise ValueError("the number of a node or of an element is negative or too large")
    return numbers + instance * _STRIDE
