//! The instruction at which a frame has ended. geth tells more of it than revm's result does.

use alloy_primitives::{Address, U256};
use revm::bytecode::opcode::{self, OpCode};
use revm::context::{ContextTr, JournalTr};
use revm::inspector::JournalExt;
use revm::interpreter::interpreter_types::{InputsTr, Jumps};
use revm::interpreter::{InstructionResult, Interpreter, STACK_LIMIT};

#[derive(Debug, Default)]
pub(crate) struct LastStep {
    opcode: u8,
    stack_len: usize,
    bequest: Option<Transfer>,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Transfer {
    pub(crate) from: Address,
    pub(crate) to: Address,
    pub(crate) value: U256,
}

impl LastStep {
    /// Call it before each instruction.
    pub(crate) fn note(&mut self, interpreter: &Interpreter, context: &impl ContextTr<Journal: JournalExt>) {
        self.opcode = interpreter.bytecode.opcode();
        self.stack_len = interpreter.stack.len();
        if self.opcode == opcode::SELFDESTRUCT {
            let from = interpreter.input.target_address();
            let value = context.journal().evm_state().get(&from).map(|account| account.info.balance);
            let to = interpreter.stack.data().last().map(|word| Address::from_word((*word).into()));
            self.bequest = to.zip(value).map(|(to, value)| Transfer { from, to, value });
        }
    }

    /// The balance that a frame has left to its heir. revm reports none where the heir is the contract itself.
    pub(crate) fn bequest(&self, end: InstructionResult) -> Option<Transfer> {
        self.bequest.filter(|_| self.opcode == opcode::SELFDESTRUCT && end.is_ok())
    }

    /// Why the frame has failed, in geth's words.
    pub(crate) fn failure(&self, end: InstructionResult) -> Option<String> {
        use InstructionResult::*;
        let known = OpCode::new(self.opcode);
        let (pops, pushes) = known.map_or((0, 0), |known| known.input_output());
        let words = match end {
            _ if end.is_ok() => return None,
            Revert => "execution reverted",
            // The instruction itself is free.
            OutOfGas if self.opcode == opcode::RETURN => "contract creation code storage out of gas",
            OutOfGas | MemoryOOG | MemoryLimitOOG | PrecompileOOG => "out of gas",
            ReentrancySentryOOG => "out of gas: not enough gas for reentrancy sentry",
            InvalidOperandOOG => "gas uint64 overflow",
            OutOfFunds => "insufficient balance for transfer",
            CallTooDeep => "max call depth exceeded",
            InvalidJump => "invalid jump destination",
            OutOfOffset => "return data out of bounds",
            // geth finds these while it prices the instruction.
            CallNotAllowedInsideStatic => "out of gas: write protection",
            StateChangeDuringStaticCall if is_priced_by_state(self.opcode) => "out of gas: write protection",
            StateChangeDuringStaticCall => "write protection",
            CreateCollision => "contract address collision",
            CreateContractSizeLimit => "max code size exceeded",
            CreateInitCodeSizeLimit => "max initcode size exceeded",
            CreateContractStartingWithEF => "invalid code: must not begin with 0xef",
            NonceOverflow => "nonce uint64 overflow",
            PrecompileError => "precompile failed",
            StackUnderflow => return Some(format!("stack underflow ({} <=> {pops})", self.stack_len)),
            StackOverflow => {
                let limit = STACK_LIMIT + usize::from(pops) - usize::from(pushes);
                return Some(format!("stack limit reached {} ({limit})", self.stack_len));
            }
            OpcodeNotFound | InvalidFEOpcode | NotActivated => {
                return Some(match known {
                    Some(known) => format!("invalid opcode: {}", known.as_str()),
                    None => format!("invalid opcode: opcode {:#x} not defined", self.opcode),
                });
            }
            other => return Some(format!("{other:?}")),
        };
        Some(words.into())
    }
}

fn is_priced_by_state(instruction: u8) -> bool {
    matches!(instruction, opcode::SSTORE | opcode::SELFDESTRUCT | opcode::CREATE | opcode::CREATE2)
}
