// The library needs this first. The bundler keeps that order only within one module.
import "reflect-metadata";

export * from "@peculiar/x509";
