//! Errors as EIP-1193 has them: with a code, a message and perhaps data.

use std::fmt::Display;

use parp_client::{Error, RpcError};
use wasm_bindgen::JsValue;

const USER_REJECTED: i32 = 4001;
const INVALID_PARAMS: i32 = -32602;
const SERVER_ERROR: i32 = -32000;

/// The client's advice names the flags and commands of `parp`.
const WORDS: [(&str, &str); 7] = [
    ("--peer", "the option `peers`"),
    ("--budget", "the option `budget`"),
    ("--max-price", "the option `maxPrice`"),
    ("--daily-limit", "the option `dailyLimit`"),
    ("--daily-gas", "the option `dailyGas`"),
    ("A new start of `parp serve`", "A new provider"),
    ("`parp close`", "`close()`"),
];

pub(crate) fn in_the_words_of_a_page(text: &str) -> String {
    WORDS.iter().fold(text.to_owned(), |text, (flag, option)| text.replace(flag, option))
}

pub struct PageError {
    code: i32,
    message: String,
    data: Option<String>,
}

impl PageError {
    pub(crate) fn input(message: impl Display) -> Self {
        Self { code: INVALID_PARAMS, message: message.to_string(), data: None }
    }

    pub(crate) fn failed(message: impl Display) -> Self {
        Self { code: SERVER_ERROR, ..Self::input(message) }
    }
}

impl From<RpcError> for PageError {
    fn from(error: RpcError) -> Self {
        // A contract's words stay as they are.
        let is_foreign = matches!(error, RpcError::Reverted(_));
        let message = if is_foreign { error.to_string() } else { in_the_words_of_a_page(&error.to_string()) };
        Self { code: error.code(), message, data: error.data().map(ToString::to_string) }
    }
}

impl From<Error> for PageError {
    fn from(error: Error) -> Self {
        let code = if matches!(error, Error::WalletDeclined(_)) { USER_REJECTED } else { SERVER_ERROR };
        Self { code, ..RpcError::from(error).into() }
    }
}

impl From<PageError> for JsValue {
    fn from(PageError { code, message, data }: PageError) -> Self {
        let error = js_sys::Error::new(&message).into();
        // Setting a property of a new error cannot fail.
        let set = |name: &str, value: JsValue| drop(js_sys::Reflect::set(&error, &name.into(), &value));
        set("code", code.into());
        data.into_iter().for_each(|data| set("data", data.into()));
        error
    }
}
