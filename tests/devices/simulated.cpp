// A torch device called "sim", whose tensors live in host memory. Operators run on the CPU, but it refuses what an
// accelerator refuses: mixed devices, CPU generators and, with SIM_NO_FLOAT64 set, float64.
// It models no streams, no NCCL and no real kernels.
#include <ATen/EmptyTensor.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/native/Resize.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

namespace sim {

using at::IntArrayRef;
using at::Tensor;
using std::optional;

const c10::Device DEVICE(c10::DeviceType::PrivateUse1, 0);
const c10::DispatchKeySet KEYS(c10::DispatchKey::PrivateUse1);

// What torch asks of any device.

struct Allocator : at::Allocator {
  at::DataPtr allocate(size_t bytes) override {
    void* memory = c10::alloc_cpu(bytes);
    return {memory, memory, &c10::free_cpu, DEVICE};
  }
  at::DeleterFnPtr raw_deleter() const override { return &c10::free_cpu; }
  void copy_data(void* to, const void* from, size_t bytes) const override { default_copy_data(to, from, bytes); }
};
Allocator allocator;

struct Guard : c10::impl::NoOpDeviceGuardImpl<c10::DeviceType::PrivateUse1> {
  c10::Device exchangeDevice(c10::Device) const override { return DEVICE; }
  c10::Device getDevice() const override { return DEVICE; }
  c10::Stream getStream(c10::Device) const noexcept override { return c10::Stream(c10::Stream::DEFAULT, DEVICE); }
  c10::Stream exchangeStream(c10::Stream stream) const noexcept override { return stream; }
  void record(void**, const c10::Stream&, const c10::DeviceIndex, const c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
};

struct Hooks : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
};
const bool hooks_registered = (at::RegisterPrivateUse1HooksInterface(new Hooks), true);

// Operators that handle memory, and so cannot fall back to the CPU.

at::ScalarType allowed(optional<at::ScalarType> asked) {
  const auto dtype = c10::dtype_or_default(asked);
  TORCH_CHECK_TYPE(!(std::getenv("SIM_NO_FLOAT64") && dtype == at::kDouble), "sim: no float64, as on MPS");
  return dtype;
}

Tensor empty(IntArrayRef sizes, optional<at::ScalarType> dtype, optional<at::Layout>, optional<at::Device>,
             optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(sizes, &allocator, KEYS, allowed(dtype), format);
}

Tensor empty_strided(IntArrayRef sizes, IntArrayRef strides, optional<at::ScalarType> dtype, optional<at::Layout>,
                     optional<at::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(sizes, strides, &allocator, KEYS, allowed(dtype));
}

Tensor host_view(const Tensor& tensor) {
  if (tensor.is_cpu()) return tensor;
  return at::from_blob(tensor.data_ptr(), tensor.sizes(), tensor.strides(), tensor.options().device(at::kCPU));
}

Tensor copy_from(const Tensor& source, const Tensor& target, bool) {
  if (target.numel()) host_view(target).copy_(host_view(source));
  return target;
}

const Tensor& resize(const Tensor& tensor, IntArrayRef sizes, optional<at::MemoryFormat>) {
  if (tensor.sizes() == sizes) return tensor;
  tensor.unsafeGetTensorImpl()->set_sizes_contiguous(sizes);
  const auto& storage = tensor.storage();
  const size_t bytes = (tensor.numel() + tensor.storage_offset()) * tensor.itemsize();
  if (bytes > storage.nbytes()) {
    auto larger = allocator.allocate(bytes);
    if (storage.nbytes()) memcpy(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(bytes);
  }
  return tensor;
}

Tensor copy_and_resize(const Tensor& source, const Tensor& target) {
  target.resize_(source.sizes());
  return copy_from(source, target, false);
}

Tensor strided_view(const Tensor& tensor, IntArrayRef sizes, IntArrayRef strides, optional<int64_t> offset) {
  return at::native::as_strided_tensorimpl(tensor, sizes, strides, offset);
}

Tensor& set_storage(Tensor& tensor, at::Storage storage, int64_t offset, IntArrayRef sizes, IntArrayRef strides) {
  auto* inner = tensor.unsafeGetTensorImpl();
  inner->set_storage_keep_dtype(storage);
  if (strides.data()) {
    inner->set_sizes_and_strides(sizes, strides, offset);
  } else {
    inner->set_sizes_contiguous(sizes);
    inner->set_storage_offset(offset);
  }
  return tensor;
}

// Counted, so that a test can tell whether the host waited for the device.
int64_t reads = 0;

at::Scalar item(const Tensor& tensor) {
  ++reads;
  return host_view(tensor).item();
}

bool in_operator = false;

Tensor counted_copy(const Tensor& source, const Tensor& target, bool non_blocking) {
  reads += target.is_cpu() && !in_operator;
  return copy_from(source, target, non_blocking);
}

// Every other operator.

void refuse_host(const Tensor& tensor, const std::string& name) {
  TORCH_CHECK(!tensor.defined() || !tensor.is_cpu() || tensor.dim() == 0,
              "Expected all tensors to be on the same device, but found sim and cpu in ", name);
}

void fall_back(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto name = op.schema().name();
  const auto arguments = torch::jit::last(stack, op.schema().arguments().size());
  const bool takes_host_indices = name == "aten::index" || name.find("index_put") != std::string::npos;
  for (const auto& argument : takes_host_indices ? arguments.slice(0, 1) : arguments) {
    if (argument.isTensor()) refuse_host(argument.toTensor(), name);
    if (argument.isTensorList())
      for (const Tensor& tensor : argument.toTensorVector()) refuse_host(tensor, name);
    TORCH_CHECK(!argument.isGenerator() || !argument.toGenerator().device().is_cpu(),
                "Expected a 'sim' device type for generator but found 'cpu'");
  }
  struct Scope {
    bool outer = std::exchange(in_operator, true);
    ~Scope() { in_operator = outer; }
  } scope;
  at::native::cpu_fallback(op, stack);
}

REGISTER_ALLOCATOR(c10::DeviceType::PrivateUse1, &allocator);
C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

TORCH_LIBRARY(sim, m) {
  m.def("reads", [] { return reads; });
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, m) {
  m.impl("empty.memory_format", sim::empty);
  m.impl("empty_strided", sim::empty_strided);
  m.impl("_copy_from", counted_copy);
  m.impl("_copy_from_and_resize", copy_and_resize);
  m.impl("resize_", resize);
  m.impl("as_strided", strided_view);
  m.impl("view", at::native::view);
  m.impl("unfold", at::native::unfold);
  m.impl("_reshape_alias", at::native::_reshape_alias);
  m.impl("_local_scalar_dense", item);
  m.impl("set_.source_Storage", static_cast<Tensor& (*)(Tensor&, at::Storage)>(at::native::set_));
  m.impl("set_.source_Storage_storage_offset", set_storage);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, m) { m.fallback(torch::CppFunction::makeFromBoxedFunction<&fall_back>()); }
TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, m) { m.fallback(torch::CppFunction::makeFallthrough()); }

}  // namespace sim
