"""The version of jaxcr."""

VERSION = "0.2.0"
