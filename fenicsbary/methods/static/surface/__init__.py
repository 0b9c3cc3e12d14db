"""The static method on a flat or curved mesh of triangles or quadrilaterals."""
