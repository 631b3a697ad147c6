"""One reader for each mesh format, from a path to ``Contents`` or to a file's ``FieldSteps``.

``through_meshio.py`` adapts two of meshio's readers. Each other module says why meshio's reader
does not serve. All of meshio's readers trust the counts in a file, and lose groups.
"""
