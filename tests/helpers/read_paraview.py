"""Read a written file back with VTK, and print its fields at points inside each cell.

It runs in a process of its own, since VTK's wheel brings libraries that clash with DOLFINx's.
"""

import json
import sys
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader


def arrays(data):
    return {
        data.GetArrayName(i): vtk_to_numpy(data.GetArray(i))
        for i in range(data.GetNumberOfArrays())
    }


def read(path):
    reader = vtkXMLPUnstructuredGridReader()
    reader.SetFileName(str(path.parent / ElementTree.parse(path).find(".//DataSet").get("file")))
    reader.Update()
    grid, rows = reader.GetOutput(), []
    on_points, on_cells = arrays(grid.GetPointData()), arrays(grid.GetCellData())
    for number in np.flatnonzero(on_cells["vtkGhostType"] == 0).tolist():
        cell = grid.GetCell(number)
        nodes = [cell.GetPointId(i) for i in range(cell.GetNumberOfPoints())]
        x, weights = [0.0] * 3, [0.0] * len(nodes)
        cell.EvaluateLocation(reference(0), [0.21, 0.33, 0.17], x, weights)
        row = {
            name: (np.array(weights) @ values[nodes]).tolist() for name, values in on_points.items()
        }
        rows.append(
            row | {name: values[number].tolist() for name, values in on_cells.items()} | {"x": x}
        )
    return {name: [row[name] for row in rows] for name in rows[0]}


if __name__ == "__main__":
    print(json.dumps([read(Path(name)) for name in sys.argv[1:]]))
