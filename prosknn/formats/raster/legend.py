"""How classes appear in a map: their pixel values and colours, their names for GIS programs, and a preview."""

import colorsys
import textwrap
import warnings
from typing import BinaryIO, NamedTuple, Self
from xml.etree import ElementTree

import numpy as np

from prosknn.formats.cells import label_key, label_text, printable

# Okabe and Ito's colours, which stay apart under colour blindness, without their black.
_FIRST_COLOURS = ("e69f00", "56b4e9", "009e73", "f0e442", "0072b2", "d55e00", "cc79a7")
_GOLDEN_RATIO = 0.618034  # steps of this size keep hues far apart, however many there are
_MOST_IN_PREVIEW, _LONGEST_NAME = 30, 40


class Legend(NamedTuple):
    values: np.ndarray  # of each class's pixels, in the map's type
    nodata: int
    names: list[str]
    colours: list[tuple[int, int, int]]

    @classmethod
    def of(cls, classes: np.ndarray) -> Self:
        """Integer classes keep their values. Others are numbered from 1 in sorted order, and 0 is nodata."""
        labels = classes.tolist()
        keys = [int(label) if isinstance(label, bool) else label_key(label) for label in labels]
        are_integers = all(isinstance(key, int) for key in keys) and len(set(keys)) == len(keys)
        values = [int(key) for key in keys] if are_integers else list(range(1, len(labels) + 1))
        for kind in [np.iinfo(name) for name in ("uint8", "uint16", "int32", "int64")]:
            free = [value for value in (kind.max, 0) if value not in values] if are_integers else [0]
            if kind.min <= min(values) and max(values) <= kind.max and free:
                break
        nodata = -(2**53) if kind.bits == 64 else free[0]  # GDAL passes nodata as a double
        names = [printable(label_text(label)) for label in labels]
        return cls(np.array(values, kind.dtype), nodata, names, list(map(_colour, range(len(labels)))))

    @property
    def colour_table(self) -> dict[int, tuple[int, ...]] | None:
        """GeoTIFF has one only for unsigned 8 and 16 bits."""
        if self.values.dtype.kind != "u":
            return None
        colours = {value: (*colour, 255) for value, colour in zip(self.values.tolist(), self.colours, strict=True)}
        return {**colours, self.nodata: (0, 0, 0, 0)}

    def sidecar(self) -> bytes:
        """GDAL's .aux.xml, since GeoTIFF has no place for names: category names, and a raster attribute table."""

        def add(parent: ElementTree.Element, tag: str, text: object = None, **attributes: str) -> ElementTree.Element:
            element = ElementTree.SubElement(parent, tag, attributes)
            element.text = None if text is None else str(text)
            return element

        root = ElementTree.Element("PAMDataset")
        band, name_of = add(root, "PAMRasterBand", band="1"), dict(zip(self.values.tolist(), self.names, strict=True))
        if self.colour_table:
            categories = add(band, "CategoryNames")
            for value in range(max(name_of) + 1):
                add(categories, "Category", name_of.get(value, ""))
        table = add(band, "GDALRasterAttributeTable", tableType="thematic")
        # GDAL's codes. Types: 0 integer, 2 string. Uses: 5 the pixel value, 2 the name, 6 to 8 the colour.
        fields = (("Value", 0, 5), ("Class", 2, 2), ("Red", 0, 6), ("Green", 0, 7), ("Blue", 0, 8))
        for index, field in enumerate(fields):
            definition = add(table, "FieldDefn", index=str(index))
            for tag, text in zip(("Name", "Type", "Usage"), field, strict=True):
                add(definition, tag, text)
        for index, ((value, name), colour) in enumerate(zip(name_of.items(), self.colours, strict=True)):
            row = add(table, "Row", index=str(index))
            for cell in (value, name, *colour):
                add(row, "F", cell)
        ElementTree.indent(root)
        return ElementTree.tostring(root, "utf-8")

    def draw(self, file: BinaryIO, pixels: np.ndarray, caption: str) -> None:
        """Write a PNG of a small copy of the map, with the commonest classes and their shares of it."""
        from matplotlib.figure import Figure
        from matplotlib.patches import Patch

        image, counts = np.full((*pixels.shape, 3), 255, np.uint8), {}
        code_of = {value: code for code, value in enumerate(self.values.tolist())}
        for value in set(np.unique(pixels).tolist()) - {self.nodata}:
            here = pixels == value
            image[here], counts[code_of[value]] = self.colours[code_of[value]], int(here.sum())
        shown = sorted(sorted(counts, key=counts.__getitem__, reverse=True)[:_MOST_IN_PREVIEW])
        names = [f"{self.names[code][:_LONGEST_NAME]} ({counts[code] / sum(counts.values()):.1%})" for code in shown]
        patches = [Patch(color="#" + bytes(self.colours[code]).hex()) for code in shown]
        figure = Figure(figsize=(9, 9), dpi=120)
        axes = figure.add_subplot(xticks=[], yticks=[])
        axes.imshow(image, interpolation="nearest")
        axes.set_xlabel(textwrap.fill(caption, 100), fontsize="small", parse_math=False)
        title = f"{len(shown)} of {len(counts):,} classes" if len(counts) > len(shown) else None
        legend = axes.legend(patches, [""] * len(shown), loc="upper left", bbox_to_anchor=(1, 1), title=title)
        for text, name in zip(legend.get_texts(), names, strict=True):  # a name may begin with _ or hold $
            text.set(text=name, parse_math=False)
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # letters that the font lacks
            figure.savefig(file, format="png", bbox_inches="tight")


def _colour(index: int) -> tuple[int, int, int]:
    if index < len(_FIRST_COLOURS):
        red, green, blue = bytes.fromhex(_FIRST_COLOURS[index])
        return red, green, blue
    parts = colorsys.hsv_to_rgb(index * _GOLDEN_RATIO % 1, (0.9, 0.35, 0.6)[index % 3], (0.45, 0.9, 0.6)[index % 3])
    red, green, blue = (round(255 * part) for part in parts)
    return red, green, blue
