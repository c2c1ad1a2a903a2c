"""Declares the C kernel. Everything else is in pyproject.toml."""

from setuptools import Extension, setup

FOLDER = "coding/reknit_coding/native"

setup(
    ext_modules=[
        Extension(
            "reknit_coding._native",
            sources=[f"{FOLDER}/module.c", f"{FOLDER}/gf256.c"],
            depends=[f"{FOLDER}/gf256.h"],
            extra_compile_args=["-O3"],
            optional=True,  # Without a compiler, the numpy kernel takes over.
        )
    ]
)
