"""The container of an xlsx or xlsb file: a zip of parts that refer to each other."""

import posixpath
import zipfile
from xml.etree import ElementTree


class Package:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._names = {"/" + name.replace("\\", "/").lower(): name for name in archive.namelist()}
        self.book_path = self._follow("/", "Type", "officeDocument")

    def book(self) -> bytes:
        return self._read(self.book_path)

    def sheet(self, identity: str) -> bytes:
        return self._read(self._follow(self.book_path, "Id", identity))

    def _read(self, path: str) -> bytes:
        return self._archive.read(self._names[path.lower()])

    def _follow(self, path: str, key: str, value: str) -> str:
        folder, name = posixpath.split(path)
        links = ElementTree.fromstring(self._read(posixpath.join(folder, "_rels", f"{name}.rels")))
        link = next(each for each in links if posixpath.basename(each.attrib[key]) == value)
        return posixpath.normpath(posixpath.join(folder, link.attrib["Target"].replace("\\", "/")))
