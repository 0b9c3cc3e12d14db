"""The examples' shapes. `python -m fenicsbary.meshes.solids` and `.creature` make them again."""
