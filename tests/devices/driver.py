"""A stand-in for NVIDIA's driver library, which their real bindings load. It runs the host's build of each kernel."""

import ctypes
import subprocess
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p

# The bindings find every other function through this one.
_LIBRARY = """extern "C" {
void *(*find)(const char *);
int cuGetProcAddress_v2(const char *name, void **function, int, unsigned long long, int *status) {
    *function = find(name);
    if (status) *status = !*function;
    return 0;
} }"""
_ARGUMENTS = {
    "cuInit": [c_uint],
    "cuDriverGetVersion": [POINTER(c_int)],
    "cuDeviceGet": [POINTER(c_int), c_int],
    "cuDeviceGetAttribute": [POINTER(c_int), c_int, c_int],
    "cuDevicePrimaryCtxRetain": [POINTER(c_void_p), c_int],
    "cuCtxPushCurrent": [c_void_p],
    "cuCtxPopCurrent": [POINTER(c_void_p)],
    "cuModuleLoadData": [POINTER(c_void_p), c_void_p],
    "cuModuleGetFunction": [POINTER(c_void_p), c_void_p, c_char_p],
    "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, POINTER(c_void_p), c_void_p],
}
_CAPABILITY_MAJOR, _CAPABILITY_MINOR, _FIRST_CONTEXT, _UNKNOWN_ERROR = 75, 76, 1000, 999


class Driver:
    """Keeps a stack of contexts, and runs only a function that was loaded into the current one."""

    def __init__(self, folder):
        self.folder, self.contexts, self.modules, self.sources = folder, [], [], {}
        self.reset()
        self.callbacks = {name: self._callback(name, kinds) for name, kinds in _ARGUMENTS.items()}
        addresses = {name.encode(): ctypes.cast(each, c_void_p).value for name, each in self.callbacks.items()}
        self.find = ctypes.CFUNCTYPE(c_void_p, c_char_p)(addresses.get)
        self.library = self._built("libcuda.so.1", _LIBRARY)
        c_void_p.in_dll(self.library, "find").value = ctypes.cast(self.find, c_void_p).value

    def reset(self):
        self.launches, self.images, self.status, self.capability, self.version = [], [], 0, (8, 0), 99_000

    def _built(self, name, source):
        path, flags = self.folder / name, ["-x", "c++", "-shared", "-fPIC", f"-Wl,-soname,{name}"]
        subprocess.run(["g++", *flags, "-o", path, "-"], input=source.encode(), check=True)
        return ctypes.CDLL(str(path))

    def _callback(self, name, kinds):
        def called(*arguments):
            try:
                return getattr(self, name)(*arguments) or 0
            except Exception as error:
                print(name, repr(error))
                return _UNKNOWN_ERROR

        return ctypes.CFUNCTYPE(c_int, *kinds)(called)

    def cuInit(self, flags):
        return flags

    def cuDriverGetVersion(self, version):
        version[0] = self.version

    def cuDeviceGet(self, device, ordinal):
        device[0] = ordinal

    def cuDeviceGetAttribute(self, value, attribute, device):
        value[0] = self.capability[(_CAPABILITY_MAJOR, _CAPABILITY_MINOR).index(attribute)]

    def cuDevicePrimaryCtxRetain(self, context, device):
        context[0] = _FIRST_CONTEXT + device

    def cuCtxPushCurrent(self, context):
        self.contexts.append(context)

    def cuCtxPopCurrent(self, context):
        context[0] = self.contexts.pop()

    def cuModuleLoadData(self, module, address):
        """`sources` holds the source of each image that NVRTC has made."""
        image = next(each for each in sorted(self.sources, key=len) if ctypes.string_at(address, len(each)) == each)
        self.images.append(image)
        self.modules.append((self.contexts[-1], self._built(f"kernel{len(self.modules)}.so", self.sources[image])))
        module[0] = len(self.modules)

    def cuModuleGetFunction(self, function, module, name):
        assert name == b"run"
        function[0] = module

    def cuLaunchKernel(self, function, gx, gy, gz, bx, by, bz, shared_bytes, stream, parameters, extra):
        context, library = self.modules[function - 1]
        assert context == self.contexts[-1] and (gy, gz, by, bz, shared_bytes, extra) == (1, 1, 1, 1, 0, None)
        strides = (ctypes.c_int64 * 5).from_address(parameters[0])[3:]
        self.launches.append({"grid": (gx, bx), "stream": stream, "strides": strides})
        if not self.status:
            library.run(c_void_p(parameters[0]), ctypes.c_longlong(gx * bx))
        return self.status
