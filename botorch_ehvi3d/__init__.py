from botorch_ehvi3d import functional
from botorch_ehvi3d.geometry.boxes import Boxes, decompose
